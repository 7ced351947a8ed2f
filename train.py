"""`python train.py +experiment=moons`; the same command as the installed `divker-train`."""

from divker_torch.commands.train import main

if __name__ == "__main__":
    main()
