/** A bounded off-heap cache and crash-safe key-value store. Start at {@link io.pagemem.Region}. */
module io.pagemem {
  requires java.management;
  requires static com.github.benmanes.caffeine;

  exports io.pagemem;
}
