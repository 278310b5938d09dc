# Prunes an opus-mt (Marian) model and fine-tunes it on your parallel text, with the dense model as
# its teacher. The architecture, tokenizer and beam come from model.init, which is a Hugging Face
# folder or the result of `shflbw import`:
#   shflbw run configs/opus-mt/prune.yaml --set model.init=opus-mt-en-de --set data.dir=my-corpus
seed: 1

model: {type: transformer, init: ../../datasets/weights/opus-mt-en-de}

data:
  type: parallel_text
  dir: ../../datasets/multi30k       # best is text like that which the model will translate
  source: en
  target: de
  batch_tokens: 2048

optimizer:
  type: adam
  lr: 1e-4
  betas: [0.9, 0.98]
  schedule: linear
  warmup_share: 5%
  clip_norm: 1
  accumulate: 2
loss: {label_smoothing: 0.1, distill: 0.5}
checkpoint: {every_steps: 500}

prune: {pattern: shfl-bw, vector: 32, sparsity: 0.5, method: reconstruct, allocation: compute}

stages:
  - {type: prune}
  - {type: finetune, epochs: 3, validation: {keep: best}}
