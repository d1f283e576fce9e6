"""Forward quotes, and any process moved onto them."""
