# The ResNet column of the paper's Table 1, sized for one core: see README.md.
# Every pruned layer has 128 rows or more, so that even V = 64 leaves groups to choose.
seed: 1
model: {type: resnet, block: basic, depths: [1, 1], widths: [128, 128], stem: imagenet, stem_width: 64}
data: {type: idx, dir: /usr/share/datasets/fashion-mnist, batch_size: 64}
optimizer: {type: adamw, lr: 5e-3, weight_decay: 0.02, schedule: linear, warmup_share: 10%}
prune: {pattern: shfl-bw, vector: 32, sparsity: 0.8}
stages:
  - {type: train, epochs: 4}
  - {type: grow_and_prune, epochs: 0.9, partitions: 3}
  - {type: finetune, epochs: 0.6}
sweep:
  - {sparsity: 0}
  - {name: paper, pattern: block, search: kmeans}
  - {name: paper, pattern: [vector, shfl-bw], search: kmeans}
  - {name: paper, vector: 64, search: kmeans}
  - name: best
    set: [prune.method=reconstruct, prune.allocation=compute, "stages.1={type: prune}", stages.2.epochs=1.5]
  - {name: paper, pattern: [vector, shfl-bw], search: kmeans, sparsity: 0.9}
