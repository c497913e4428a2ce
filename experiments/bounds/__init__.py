"""What strict bounds prove, how often they hold, and what they cost."""
