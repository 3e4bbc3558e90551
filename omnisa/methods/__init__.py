"""The methods of sensitivity analysis: each gives a design and an estimator. None knows of ODEs."""
