"""What priors imply, and how much a posterior owes to them."""
