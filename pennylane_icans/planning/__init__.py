"""Plans decide which circuits run, what is read from each, and with how many shots."""
