"""Speed and memory against peers. Each ``bench_*`` module yields measurements from ``run()``."""
