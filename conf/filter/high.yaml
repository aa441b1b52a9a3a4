low: 80
high: 600
notch: [50, 60]
