"""``python -m bamcafe_ext`` is the ``bamcafe`` command."""

from bamcafe_ext.cli import main

if __name__ == "__main__":
    main()
