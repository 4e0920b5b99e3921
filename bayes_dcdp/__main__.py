import sys

from bayes_dcdp.cli import main

if __name__ == "__main__":
    sys.exit(main())
