_target_: doa_torch.datasets.DOSEI
root: null  # holds data/10-XXX.csv; null: download the 171 records into the cache
channels: null  # null: Intellivue/EEG_1 and Intellivue/EEG_2
url: https://zenodo.org/api/records/18483292
