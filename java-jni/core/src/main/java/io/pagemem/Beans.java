package io.pagemem;

import java.lang.management.ManagementFactory;
import java.lang.ref.WeakReference;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.function.ToLongBiFunction;
import javax.management.Attribute;
import javax.management.AttributeList;
import javax.management.AttributeNotFoundException;
import javax.management.Descriptor;
import javax.management.DynamicMBean;
import javax.management.ImmutableDescriptor;
import javax.management.InstanceNotFoundException;
import javax.management.JMException;
import javax.management.MBeanAttributeInfo;
import javax.management.MBeanInfo;
import javax.management.ObjectName;
import javax.management.ReflectionException;

/** The JMX beans of one region and its caches. They do not keep an abandoned region open. */
final class Beans {
  private final String regionName;
  private final Set<ObjectName> registered = new HashSet<>();

  Beans(Region region, String name) {
    regionName = ObjectName.quote(name);
    register("type=Region,name=" + regionName, new Bean<>(region, Region::metric, Metric.all()));
  }

  void add(String name, Cache cache) {
    List<Metric> metrics = Metric.all().stream().filter(Metric::isOfCaches).toList();
    register(keysOfCache(name), new Bean<>(cache, Cache::metric, metrics));
  }

  synchronized void remove(String cacheName) {
    ObjectName name = nameWith(keysOfCache(cacheName));
    if (registered.remove(name)) {
      unregister(name);
    }
  }

  synchronized void removeAll() {
    registered.forEach(Beans::unregister);
    registered.clear();
  }

  private String keysOfCache(String name) {
    return "type=Cache,region=" + regionName + ",name=" + ObjectName.quote(name);
  }

  private static ObjectName nameWith(String keys) {
    try {
      return new ObjectName("io.pagemem:" + keys);
    } catch (JMException impossible) {
      throw new AssertionError(impossible);
    }
  }

  private synchronized void register(String keys, DynamicMBean bean) {
    ObjectName name = nameWith(keys);
    try {
      ManagementFactory.getPlatformMBeanServer().registerMBean(bean, name);
      registered.add(name);
    } catch (JMException taken) {
      throw new IllegalArgumentException("cannot register the bean " + name, taken);
    }
  }

  private static void unregister(ObjectName name) {
    try {
      ManagementFactory.getPlatformMBeanServer().unregisterMBean(name);
    } catch (InstanceNotFoundException removedByAnother) {
      return;
    } catch (JMException impossible) {
      throw new AssertionError(impossible);
    }
  }

  /** Each metric is an attribute that can only be read. */
  private static final class Bean<T> implements DynamicMBean {
    private final WeakReference<T> owner;
    private final ToLongBiFunction<T, String> read;
    private final List<String> names;
    private final MBeanInfo info;

    Bean(T owner, ToLongBiFunction<T, String> read, List<Metric> metrics) {
      this.owner = new WeakReference<>(owner);
      this.read = read;
      names = metrics.stream().map(Metric::name).toList();
      MBeanAttributeInfo[] attributes =
          metrics.stream().map(Bean::describe).toArray(MBeanAttributeInfo[]::new);
      info = new MBeanInfo(owner.getClass().getName(), "Metrics", attributes, null, null, null);
    }

    private static MBeanAttributeInfo describe(Metric metric) {
      Descriptor type =
          new ImmutableDescriptor(Map.of("metricType", metric.isCounter() ? "counter" : "gauge"));
      return new MBeanAttributeInfo(metric.name(), "long", metric.help(), true, false, false, type);
    }

    private long value(String name) {
      T alive = owner.get();
      if (alive == null) {
        throw new IllegalStateException("the region is closed");
      }
      return read.applyAsLong(alive, name);
    }

    @Override
    public Object getAttribute(String name) throws AttributeNotFoundException {
      if (!names.contains(name)) {
        throw new AttributeNotFoundException(name);
      }
      return value(name);
    }

    @Override
    public AttributeList getAttributes(String[] wanted) {
      AttributeList found = new AttributeList();
      for (String name : wanted) {
        if (names.contains(name)) {
          found.add(new Attribute(name, value(name)));
        }
      }
      return found;
    }

    @Override
    public void setAttribute(Attribute attribute) throws AttributeNotFoundException {
      throw new AttributeNotFoundException(attribute.getName() + " cannot be set");
    }

    @Override
    public AttributeList setAttributes(AttributeList attributes) {
      return new AttributeList();
    }

    @Override
    public Object invoke(String action, Object[] arguments, String[] signature)
        throws ReflectionException {
      throw new ReflectionException(new NoSuchMethodException(action));
    }

    @Override
    public MBeanInfo getMBeanInfo() {
      return info;
    }
  }
}
