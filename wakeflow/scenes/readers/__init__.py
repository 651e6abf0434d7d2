"""One module per product format. Each turns metadata into a Product and reads no pixels."""
