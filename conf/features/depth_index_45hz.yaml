# The features of the shipped index. No band passes 45 Hz, above which NTUH's recorder puts a mirror image of alpha.
defaults:
  - depth_index

spectral_shape:
  bands: [[0.5, 1], [1, 2], [2, 3], [3, 4], [4, 6], [6, 8], [8, 9], [9, 10], [10, 11], [11, 12], [12, 13.5], [13.5, 15],
          [15, 18], [18, 22], [22, 26], [26, 30], [30, 35], [35, 40], [40, 45], [30, 45]]
