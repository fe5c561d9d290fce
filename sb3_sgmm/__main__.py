"""``python -m sb3_sgmm`` is the ``sb3-sgmm`` command."""

from sb3_sgmm.cli import main

if __name__ == "__main__":
    main()
