"""Newton's method for constraints: SQP on an active set, and a barrier to find it."""
