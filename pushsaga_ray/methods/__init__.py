"""The round, the public interface of a method, and the methods themselves."""
