_target_: doa_torch.datasets.VitalDB
root: null  # holds clinical_data.csv and vital_files/; null: download the chosen cases into the cache
cases: null  # their numbers, as [1,2,3]; null: all
where: null  # a condition on the clinical table, as "age >= 65"
n_cases: null  # only the first so many
channels: null  # null: BIS/EEG1_WAV and BIS/EEG2_WAV
url: https://api.vitaldb.net
