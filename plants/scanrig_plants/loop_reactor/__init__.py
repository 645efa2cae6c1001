"""The loop reactor: a fixed bed, closed into a ring, whose feed follows a rotating heat pulse."""
