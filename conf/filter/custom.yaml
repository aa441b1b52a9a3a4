# Set filter.low, filter.high and filter.remove as you need them.
low: 0.5
high: null
notch: [50, 60]
