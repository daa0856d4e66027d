import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.Map;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringSerializer;

/** Sends lines of "codec outcome key value", each in a transaction with those like it. */
public class Send {
    public static void main(String[] args) throws Exception {
        var lines = new BufferedReader(new InputStreamReader(System.in)).lines().toList();
        for (String codec : lines.stream().map(line -> line.split(" ")[0]).distinct().toList()) {
            Map<String, Object> settings = Map.of(
                "bootstrap.servers", args[0], "compression.type", codec, "transactional.id", args[1]);
            var text = new StringSerializer();
            try (var producer = new KafkaProducer<String, String>(settings, text, text)) {
                producer.initTransactions();
                for (String outcome : new String[] {"abort", "commit"}) {
                    producer.beginTransaction();
                    for (String line : lines) {
                        String[] parts = line.split(" ", 4);
                        if (parts[0].equals(codec) && parts[1].equals(outcome)) {
                            producer.send(new ProducerRecord<>(args[1], parts[2], parts[3]));
                        }
                    }
                    producer.flush();
                    if (outcome.equals("abort")) producer.abortTransaction();
                    else producer.commitTransaction();
                }
            }
        }
    }
}
