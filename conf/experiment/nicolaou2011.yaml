# @package _global_
# Conscious or not, by PE and a linear SVM. The base config holds this paper's settings.
study:
  _target_: doa_torch.studies.markers.markers
