"""StarVeri: plan paths around risk areas, and prove of each packet that it kept to them."""
