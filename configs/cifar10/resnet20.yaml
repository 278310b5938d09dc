# Prunes a trained CIFAR-10 ResNet-20 and fine-tunes it briefly. The weights are Yerlan Idelbayev's,
# from github.com/akamaster/pytorch_resnet_cifar10; the data is the binary version of CIFAR-10.
#
#   scripts/fetch-data.sh cifar10
#   shflbw run configs/cifar10/resnet20.yaml --set model.init=resnet20-12fca82f.th
seed: 1
model:
  type: resnet
  block: basic
  depths: [3, 3, 3]
  widths: [16, 32, 64]
  stem: small
  shortcut: zero_pad
  init: ../../datasets/weights/resnet20-12fca82f.th
data:
  type: cifar
  dir: ../../datasets/cifar10
  batch_size: 64
  mean: [0.485, 0.456, 0.406] # These weights were trained with ImageNet's statistics.
  std: [0.229, 0.224, 0.225]
  augment: {crop: padded, padding: 4, flip: true}
optimizer:
  type: sgd
  lr: 0.01
  momentum: 0.9
  weight_decay: 1e-4
  schedule: cosine
  warmup_share: 5%
prune:
  pattern: shfl-bw
  vector: 8 # The narrowest layers have 16 rows, which this leaves two groups to choose between.
  sparsity: 0.5
  method: reconstruct
  allocation: compute
stages:
  - {type: prune}
  - {type: finetune, epochs: 2}
