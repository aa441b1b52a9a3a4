"""An ensemble from its settings to a `Model`, whoever trains it. A plain module is an ensemble of one."""
