"""The causes of error of `solve`. Each joins an estimator to the refinement that it calls for."""
