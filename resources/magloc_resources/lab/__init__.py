"""What runs on the lab's side. It imports nothing of MagLoc, and runs on Python 3.8."""
