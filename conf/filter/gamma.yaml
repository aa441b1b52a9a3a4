low: 30
high: 80
notch: [50, 60]
