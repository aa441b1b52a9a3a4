low: 0.5
high: 4
notch: [50, 60]
