low: 12
high: 30
notch: [50, 60]
