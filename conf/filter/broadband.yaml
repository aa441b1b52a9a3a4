low: 0.5
high: 600
notch: [50, 60]
