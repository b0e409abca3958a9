"""What the scans along a genome share: choosing, grouping and naming variants."""
