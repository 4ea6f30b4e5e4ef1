"""The malgpro command, run from a checkout: python train.py problem=lqr solver=malgpro"""

from malgpro.cli.app import main

if __name__ == "__main__":
    main()
