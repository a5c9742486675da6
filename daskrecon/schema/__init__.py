"""What each of our files holds, and the checks of inputs. `standard.py` settles axes, units and signs."""
