"""The IBNR models of Norberg (1986): risk conditions that vary between origins."""
