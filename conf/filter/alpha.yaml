low: 8
high: 12
notch: [50, 60]
