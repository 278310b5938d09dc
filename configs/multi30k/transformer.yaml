# Trains the Multi30k Transformer and prunes it to 80%. scripts/fetch-data.sh downloads the data.
extends: transformer-dense.yaml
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
