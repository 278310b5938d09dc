# Trains the Multi30k GNMT and prunes it to 80%. scripts/fetch-data.sh downloads the data.
extends: gnmt-dense.yaml
prune:
  pattern: shfl-bw
  vector: 32
  sparsity: 0.8
  score: gradient
  refit: true
stages:
  - {type: train, epochs: 7}
  - {type: admm, epochs: 3, rounds: 15, rho: 1e-4, rho_growth: 1.3, optimizer: {lr: 4e-3, schedule: constant}}
  - {type: finetune, epochs: 3, optimizer: {lr: 4e-3}}
