# NVIDIA's GNMT v2 for WMT16 English to German: dense training by its recipe, then ADMM, as in the
# Shfl-BW paper. The paper gives no ADMM settings, so the last two stages repeat the dense stage's
# length at lower rates. Change the target with, for example:
#   --set prune.sparsity=0.9 --set prune.vector=64
seed: 1

model: {type: gnmt, width: 1024, layers: 4, dropout: 0.2}

data:
  type: parallel_text
  dir: ../../datasets/wmt16          # raw text: train.en, train.de, newstest2013.en, ...
  source: en
  target: de
  validation: newstest2013
  test: newstest2014
  vocabulary: 32320
  tokenizer: {algorithm: bpe}
  max_length: 50
  batch_tokens: 3584                 # about 128 sentences

decode: {beam: 5, length_norm: gnmt, length_penalty: 0.6, coverage_penalty: 0.1}
bleu: {tokenize: intl, lowercase: true}

optimizer:
  type: adam
  lr: 2e-3
  warmup_steps: 200
  warmup_curve: exponential
  schedule: step
  milestones: [0.667, 0.75, 0.833, 0.917]
  gamma: 0.5
  clip_norm: 5
  accumulate: 8                      # about 1,024 sentences a step
loss: {label_smoothing: 0.1}
checkpoint: {every_steps: 2000}

prune: {pattern: shfl-bw, vector: 32, sparsity: 0.8, score: magnitude, refit: false}

stages:
  - {type: train, epochs: 6}
  - {type: admm, epochs: 6, rounds: 12, rho: 1e-3, optimizer: {lr: 5e-4, schedule: constant}}
  - {type: finetune, epochs: 6, optimizer: {lr: 5e-4}, validation: {keep: best}}
