# English to German on Multi30k, sized for two cores. scripts/fetch-data.sh downloads the data.
seed: 1
model:
  type: transformer
  width: 128
  ffn_width: 512
  heads: 4
  encoder_layers: 3
  decoder_layers: 3
  norm: pre
  dropout: 0.1
data:
  type: parallel_text
  dir: ../../datasets/multi30k
  source: en
  target: de
  vocabulary: 4096
  batch_tokens: 1400
decode: {beam: 4, length_penalty: 1}
loss: {label_smoothing: 0.1}
optimizer:
  type: adam
  lr: 3e-3
  betas: [0.9, 0.98]
  schedule: linear
  warmup_share: 12%
  clip_norm: 1
prune:
  pattern: shfl-bw
  vector: 32
  sparsity: 0.8
  score: gradient
  refit: true
stages:
  - {type: train, epochs: 10}
  - {type: grow_and_prune, epochs: 3, partitions: 3}
  - {type: finetune, epochs: 5}
