# Prunes torchvision's trained ResNet50 and fine-tunes it on ImageNet. The rate and the length are
# a starting point; they have not been tuned.
#
#   shflbw run configs/imagenet/resnet50-pretrained.yaml \
#     --set model.init=resnet50.pth --set data.dir=/data/imagenet
seed: 1
model:
  type: resnet
  init: ../../datasets/weights/resnet50.pth
data:
  type: image_folder
  dir: ../../datasets/imagenet # With fewer than the 1,000 classes, set class_names too.
  batch_size: 32
  # resize: 232 # For torchvision's IMAGENET1K_V2 weights.
  augment: {crop: resized, flip: true}
optimizer:
  type: sgd
  accumulate: 8
  lr: 0.02
  momentum: 0.9
  weight_decay: 3e-5
  decay_biases_and_norms: false
  schedule: cosine
  warmup_share: 2%
loss: {label_smoothing: 0.1}
prune:
  pattern: shfl-bw
  vector: 32
  sparsity: 0.75
  method: reconstruct
  allocation: compute
stages:
  - {type: prune}
  - {type: finetune, epochs: 30}
