# ResNet50 v1.5 on ImageNet, trained sparse from random weights by Grow-and-Prune.
#
#   shflbw run configs/imagenet/resnet50.yaml --set data.dir=/data/imagenet
#
# The Shfl-BW paper (arXiv 2203.05016) reports a top-1 of 76.02 at this sparsity and vector size,
# but no training settings. The optimizer is NVIDIA's ResNet50 v1.5 recipe. The partitions and the
# stage lengths are our assumption, and this file has not been run to its end.
seed: 1
model:
  type: resnet
  block: bottleneck
  depths: [3, 4, 6, 3]
  widths: [64, 128, 256, 512]
data:
  type: image_folder
  dir: ../../datasets/imagenet # train/CLASS/*.JPEG and val/CLASS/*.JPEG
  batch_size: 32
  size: 224
  resize: 256
  augment: {crop: resized, flip: true}
optimizer:
  type: sgd
  accumulate: 8 # 256 images a step; only 32 are in memory at a time.
  lr: 0.256
  momentum: 0.875
  weight_decay: 3.0517578125e-5 # 1 / 32768
  decay_biases_and_norms: false
  schedule: cosine
  warmup_share: 5%
loss: {label_smoothing: 0.1}
prune:
  pattern: shfl-bw
  vector: 32
  sparsity: 0.8
  score: magnitude
  refit: false
stages:
  # Each partition in turn is dense for 30 epochs, in which the rate schedule starts again.
  - type: grow_and_prune
    epochs: 840
    rounds: 7
    partitions: [["layer1.*"], ["layer2.*"], ["layer3.*"], ["layer4.*"]]
  - {type: finetune, epochs: 150}
