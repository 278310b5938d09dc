# Trains the Multi30k GNMT and prunes it to 80%. scripts/fetch-data.sh downloads the data.
extends: gnmt-dense.yaml
prune:
  pattern: shfl-bw
  vector: 32
  sparsity: 0.8
  method: reconstruct
  allocation: compute
stages:
  - {type: train, epochs: 7}
  - {type: prune}
  - type: finetune
    epochs: 3
    optimizer: {lr: 4e-3}
    loss: {distill: 0.5, temperature: 1, dropout: false}
