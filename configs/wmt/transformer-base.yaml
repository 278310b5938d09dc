# Transformer-base for WMT14 English to German, trained sparse from the start with the
# Grow-and-Prune schedule that was published for Transformer-big. Change the target with, for example:
#   --set prune.sparsity=0.9 --set prune.vector=64
seed: 1

model:
  type: transformer
  width: 512
  ffn_width: 2048
  heads: 8
  encoder_layers: 6
  decoder_layers: 6
  norm: post
  dropout: 0.1

data:
  type: parallel_text
  dir: ../../datasets/wmt14          # raw text: train.en, train.de, newstest2013.en, ...
  source: en
  target: de
  validation: newstest2013
  test: newstest2014
  vocabulary: 32768
  tokenizer: {algorithm: bpe}
  batch_tokens: 3125

decode: {beam: 4, length_norm: gnmt, length_penalty: 0.6}
bleu: {tokenize: 13a, lowercase: false}

optimizer:
  type: adam
  lr: 7e-4
  betas: [0.9, 0.98]
  eps: 1e-9
  schedule: inverse_sqrt
  warmup_steps: 4000
  accumulate: 8                      # 25,000 tokens a step
loss: {label_smoothing: 0.1}
checkpoint: {every_steps: 2000}

prune: {pattern: shfl-bw, vector: 32, sparsity: 0.8, score: magnitude, refit: false}

stages:
  # Each partition is dense for ten epochs a round, with a fresh optimizer and warm-up.
  - type: grow_and_prune
    epochs: 300
    rounds: 10
    restart: true
    partitions:
      - ["encoder.layers.0.*", "encoder.layers.1.*", "encoder.layers.2.*", "encoder.layers.3.*"]
      - ["encoder.layers.4.*", "encoder.layers.5.*", "decoder.layers.0.*", "decoder.layers.1.*"]
      - ["decoder.layers.2.*", "decoder.layers.3.*", "decoder.layers.4.*", "decoder.layers.5.*"]
  - {type: finetune, epochs: 40, validation: {keep: best}}
