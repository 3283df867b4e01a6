"""Train the learned prior: python scripts/train_prior.py --config configs/train-prior.yaml"""

from torchfej.app.training.run import main

if __name__ == "__main__":
    main()
