low: 4
high: 8
notch: [50, 60]
