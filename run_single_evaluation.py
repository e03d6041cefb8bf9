"""Evaluate one model. EVAL_* variables go in, protocol lines come out: see docs/script.md."""

from evalfleet.run.worker import main

if __name__ == "__main__":
    main()
