"""`python -m streaming_mpm`."""

from streaming_mpm.cli.main import main

if __name__ == "__main__":
    main()
