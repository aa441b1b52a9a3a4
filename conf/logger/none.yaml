# The report has the training curves; nothing else is logged.
