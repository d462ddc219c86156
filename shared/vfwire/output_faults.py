"""Why an output cannot charge. The reply to DETAILED_POLL has one of these codes, or 0 if all is well."""

OTHER = 1
