# A small bottleneck ResNet on all of Fashion-MNIST: train, cut to 75% sparsity, fine-tune.
seed: 1
model:
  type: resnet
  block: bottleneck
  depths: [1, 1]
  widths: [32, 64]
  stem: small
  stem_stride: 2
data:
  type: idx
  dir: /usr/share/datasets/fashion-mnist # From the package dataset-fashion-mnist.
  batch_size: 32
optimizer:
  type: adamw
  lr: 5e-3
  weight_decay: 0.02
  schedule: linear
  warmup_share: 10%
prune:
  pattern: shfl-bw
  vector: 32
  sparsity: 0.75
  score: gradient
  refit: true
stages:
  - {type: train, epochs: 2.5}
  - {type: prune}
  - {type: finetune, epochs: 2.5}
