# A dense Transformer for English to German on Multi30k, sized for two cores. The pruning recipes
# extend it. scripts/fetch-data.sh downloads the data.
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
  tokenizer: {normalization: nfkc} # As for the figures in docs/results.md.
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
stages:
  - {type: train, epochs: 10}
