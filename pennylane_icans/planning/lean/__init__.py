"""The lean plan: light cones, regrouped terms and packed shifts."""
