defaults:
  - _self_
  - data: simulated
  - filter: none
  - features: pe
  - model: svm
  - optimizer: adamw
  - scheduler: cosine
  - loss: default
  - callbacks: none
  - transforms: none
  - protocol: [bootstrap, cross_subject]
  - trainer: default
  - logger: none
  - experiment: nicolaou2011
  - sweep: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
split_seed: null  # decides the folds alone; null to follow seed
tasks: [induction, recovery]  # of induction, recovery, depth, index, and the columns of your label files
targets: {}  # for such a column: {NAME: {kind: value|ordinal|classes, classes: [...], reach_s: 30}}
multitask: false  # true: one model learns all tasks, each with its targets.NAME.weight and targets.NAME.loss
covariates: []  # columns of the manifest or the label files that the model is told
balance: null  # class, subject or dataset: each is drawn equally often
sfreq: null  # Hz, to which all recordings are resampled; null for the lowest among them
regions: five  # five, frontal, or your own: {name: [electrodes]}

filter:
  low: null  # Hz
  high: null
  remove: null  # [low, high]: a band to stop as well
  notch: []
  order: 4  # or [of the low edge, of the high edge]

windows:
  length_s: 2
  step_s: null  # null: no overlap
  smoothing: 10  # windows in the trailing mean, or blocks such as [{median: 7, mean: 10}, {mean: 4}]
  reject: [settling, amplitude, flat]  # and always missing; also on offer: noisy, clipped
  tolerance: 0.0  # the share of a window that may have such a fault

labels:
  margin_s: 180  # on either side of a marker
  min_windows: 20  # of each class
  bis_delay_s: 30
  bis_cuts: [40, 60, 70, 85]
  conscious_bis: [60, 75]  # the index's p_conscious learns a ramp between these

model:
  task: null  # MODULE.CLASS of your own subclass of Classification, Regression or MultiTask
  estimator: null  # scikit-learn's, in place of a member: {_target_: CLASS}, or one each under classes and values
  n_members: 1
  keep: 1.0  # the best share of the members
  draw: all  # all, balanced or bootstrap
  per_class: null  # rows in a balanced draw; null for the size of the smallest class
  class_weight: balanced  # every class counts the same in the loss; null to count every row the same
  scaling: each  # each input by its own spread, or shared, or none
  context: null  # how many windows a row holds, for a member that takes sequences
  dense: false  # true: the member gives an output for each window of the context, and each has a label
  compile: false  # true: a module of your own is trained through torch.compile
  encoder_weights: null  # for model=probe: a safetensors file of the encoder's state dict
  raw: false  # true: the member takes raw windows, as with features=none
  steps: 300  # unless trainer.max_epochs is set
  batch_size: 64
  lr: 0.01
  weight_decay: 0.0

alarm:
  threshold: 0.7
  hold_s: 5
  blocks: 0  # how many of the smoothing blocks the index's p_conscious sees; 0 for all, null to train no model for it

pretrained: null  # shipped, or a run or model file to start from
against: []  # for evaluate: columns of the label files, such as MOAA/S, that an index is ranked against too
group_by: null  # for evaluate: a manifest's column, for each value of which scores are given; null for recorder
freeze: []  # its parts that stay as they are: a head (main, alarm, awake), or a part of each member (layers.0)
trust: []  # MODULE.CLASS of your own that it holds
val: 0  # a share of each split's training subjects, or their names, for validation curves and callbacks
robust: false  # the index removes steady lines, learns the faults of a theatre, and judges whether this is EEG at all
augment_hours: 0  # of training EEG as other recorders might have given it
validate: false  # score folds of the training patients, and leave the test data untouched
inner_folds: null  # also score so many folds of each fold's training patients, by which a sweep is tuned
metrics: {}  # torchmetrics of your own: {NAME: {_target_: CLASS}}
keep_fold_models: false  # true: each fold's model goes into folds/
study: null
report: true  # false: no report.html and no figures; the tables stay
refit: true  # false: no final model on all subjects, so no model.safetensors

cache:
  enabled: true
  dir: null  # null: $DOA_TORCH_CACHE, or the user's cache folder
memory_mb: 512  # a larger feature table is streamed from the cache
workers: null  # null: one for each core, up to 8
checkpoint_every_s: 30
collective_timeout_min: 30  # how long a process waits for the others to start, or to take a step together
on_bad_file: stop  # or skip
overwrite: false

hydra:
  output_subdir: null
  job:
    name: train
    chdir: false
  callbacks:
    sweep_folder:
      _target_: doa_torch.cli.train.SweepFolder
  help:
    app_name: doa-torch train
    template: |
      usage: doa-torch train|evaluate [-m] [--config-dir DIR] [OVERRIDES]

      train fits and scores a model. evaluate scores the frozen model in pretrained=, by default the shipped index.
      Choose options as group=option, and set keys as key=value.
      With -m, commas sweep: filter=alpha,beta. The run goes into hydra.run.dir.

      $APP_CONFIG_GROUPS
      $CONFIG
