"""The methods of `PLNResults` and their documentation, with a file for each job."""
