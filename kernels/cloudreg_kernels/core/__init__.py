"""What every kernel shares: transforms, models, statuses, errors, dtypes and batching."""
