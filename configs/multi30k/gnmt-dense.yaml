# A dense GNMT for English to German on Multi30k, sized for two cores. The pruning recipes
# extend it. scripts/fetch-data.sh downloads the data.
seed: 1
model:
  type: gnmt
  width: 160
  layers: 3
  dropout: 0.15
  embedding_init_range: 0.5 # With the published 0.1, so narrow a model spends epochs waking up.
data:
  type: parallel_text
  dir: ../../datasets/multi30k
  source: en
  target: de
  vocabulary: 4096
  tokenizer: {normalization: nfkc} # As for the figures in docs/results.md.
  batch_tokens: 1200
decode: {beam: 5, length_penalty: 0.6, coverage_penalty: 0.1}
loss: {label_smoothing: 0.1}
optimizer:
  type: adam
  lr: 7e-3
  betas: [0.9, 0.98]
  schedule: linear
  warmup_share: 5%
  clip_norm: 1
stages:
  - {type: train, epochs: 7}
