"""When a run ends. `rule.py` is the one rule, and each solver supplies its `Conditions`."""
