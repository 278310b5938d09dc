# Trains the Multi30k Transformer and prunes it to 80%. scripts/fetch-data.sh downloads the data.
extends: transformer-dense.yaml
prune:
  pattern: shfl-bw
  vector: 32
  sparsity: 0.8
  method: reconstruct
  allocation: compute
stages:
  - {type: train, epochs: 10}
  - {type: prune}
  - type: finetune
    epochs: 5
    optimizer: {lr: 4e-3}
    loss: {distill: 0.9, temperature: 1, dropout: false}
