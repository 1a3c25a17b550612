package io.pagemem;

import java.io.IOException;
import java.lang.invoke.MethodHandle;
import java.lang.reflect.Array;
import java.util.Optional;

/**
 * The calls of the C library that are needed before the shim is loaded. They use {@code
 * java.lang.foreign} of Java 22, by reflection, as this code is compiled for Java 17.
 */
final class Libc {
  private static final int FIRST_JAVA_VERSION = 22;
  private static final int MFD_CLOEXEC = 1;

  private Libc() {}

  /** Returns the descriptor of a new file in memory. */
  static int memfdCreate(String name) throws IOException {
    if (Runtime.version().feature() < FIRST_JAVA_VERSION) {
      throw new NativeLibrary.Refusal("it needs Java " + FIRST_JAVA_VERSION);
    }
    int descriptor = call("memfd_create", name, MFD_CLOEXEC);
    if (descriptor < 0) {
      throw new NativeLibrary.Refusal("the system refuses memfd_create");
    }
    return descriptor;
  }

  static void close(int descriptor) throws IOException {
    call("close", descriptor);
  }

  /** Calls a function that takes strings and ints, and returns an int. */
  private static int call(String function, Object... arguments) throws IOException {
    try (AutoCloseable arena = (AutoCloseable) type("Arena").getMethod("ofConfined").invoke(null)) {
      Object layouts = Array.newInstance(type("MemoryLayout"), arguments.length);
      for (int i = 0; i < arguments.length; i++) {
        boolean isText = arguments[i] instanceof String;
        Array.set(layouts, i, layout(isText ? "ADDRESS" : "JAVA_INT"));
        if (isText) {
          arguments[i] =
              type("Arena").getMethod("allocateFrom", String.class).invoke(arena, arguments[i]);
        }
      }
      return (int) link(function, layouts).invokeWithArguments(arguments);
    } catch (Throwable failure) {
      throw new IOException("cannot call " + function + ": " + failure, failure);
    }
  }

  private static MethodHandle link(String function, Object layouts)
      throws ReflectiveOperationException {
    Class<?> linkers = type("Linker");
    Class<?> signatures = type("FunctionDescriptor");
    Object linker = linkers.getMethod("nativeLinker").invoke(null);
    Object symbols = linkers.getMethod("defaultLookup").invoke(linker);
    Object found = type("SymbolLookup").getMethod("find", String.class).invoke(symbols, function);
    Object signature =
        signatures
            .getMethod("of", type("MemoryLayout"), layouts.getClass())
            .invoke(null, layout("JAVA_INT"), layouts);
    Object noOptions = Array.newInstance(type("Linker$Option"), 0);
    return (MethodHandle)
        linkers
            .getMethod("downcallHandle", type("MemorySegment"), signatures, noOptions.getClass())
            .invoke(linker, ((Optional<?>) found).orElseThrow(), signature, noOptions);
  }

  private static Object layout(String name) throws ReflectiveOperationException {
    return type("ValueLayout").getField(name).get(null);
  }

  private static Class<?> type(String name) throws ClassNotFoundException {
    return Class.forName("java.lang.foreign." + name);
  }
}
